"""The HTTP service: events in, signals out, routing and the dashboard."""
