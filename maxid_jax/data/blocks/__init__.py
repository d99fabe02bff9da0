"""Block maxima, and the calendars and seasons that define the blocks."""
