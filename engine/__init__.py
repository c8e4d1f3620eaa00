"""Events, settings and the state machine of a pool. No I/O and no clock."""
