"""All waiting."""
