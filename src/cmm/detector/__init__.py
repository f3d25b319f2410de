"""What a detector and its digitiser do to a current, as samples show it. It knows no files."""
