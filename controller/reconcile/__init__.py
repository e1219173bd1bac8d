"""Getting chains back on their feet: at once from precomputed backups, then by planning anew."""
