"""One search: its options, its step, its stop rules and how it ends."""
