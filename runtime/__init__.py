"""What a running Ebbtide does, whatever holds its bytes. `backend` says what it needs of Kafka or SQLite."""
