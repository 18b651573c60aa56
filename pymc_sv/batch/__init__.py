"""Many fits on an executor: a frame of series, or the windows of a backtest."""
