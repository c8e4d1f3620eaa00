"""The HTTP service: routing and the dashboard."""
