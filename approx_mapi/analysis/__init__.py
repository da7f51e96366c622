"""Tools for analysing a problem or a policy: check, evaluate, explain, render, report and export."""
