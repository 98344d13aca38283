"""The rawmeta encoder's fits, searches and choices. They are free to change."""
