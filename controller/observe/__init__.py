"""Finding switches, links and hosts."""
