"""What is computed from a trace: summaries, forecasts, risk, filters, evidence and plots."""
