"""What each part of a paper holds. These files are imported only for a part that must be computed."""
