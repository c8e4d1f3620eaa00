"""Workers under load and faults, audited against a fault-free run. See docs/faults.md."""
