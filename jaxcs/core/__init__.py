"""What every part uses: statuses, small matrices, people, and the reading of a user's function."""
