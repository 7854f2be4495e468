"""The kinds of step that the loop can take."""
