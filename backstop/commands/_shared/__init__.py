"""What several commands have in common, and the files that `init` and `capture` write."""
