"""Archives, and what they hold of spaces and operators."""
