"""Each problem's own simulation loop, behind one interface. None of the loops steps through the library."""
