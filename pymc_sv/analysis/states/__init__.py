"""What a filter knows after its last row: how that moves on, forecasts, and is saved."""
