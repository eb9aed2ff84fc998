//! Chat sessions and joined group sessions: who may do what in them, and when they end.
