"""Tables that people keep in spreadsheets: sample sheets, targets and ladders."""
