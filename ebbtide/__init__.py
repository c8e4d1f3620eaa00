"""Closure signals and routing scores for messaging contact centres, on Kafka."""
