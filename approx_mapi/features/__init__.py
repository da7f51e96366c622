"""From the things that a state consists of to the rows that the networks see. Nothing here knows a problem."""
