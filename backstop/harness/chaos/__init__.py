"""A seeded storm of faults on the real lab, and what must hold throughout."""
