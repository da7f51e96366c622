"""The loops of the problems themselves, behind one interface. None of them goes through the library."""
