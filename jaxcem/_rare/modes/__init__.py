"""The separate ways to fail: finding their design points, and noticing missed ones."""
