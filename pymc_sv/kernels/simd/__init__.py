"""Vector code: the tracer, its scans, elementary functions and random variates."""
