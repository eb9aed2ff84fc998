//! Calls from one radio to another, beside MCPTT calls and emergencies.
