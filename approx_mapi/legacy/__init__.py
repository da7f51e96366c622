"""Code that is needed only to read the files of earlier releases."""
