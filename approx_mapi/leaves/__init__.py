"""The one walk from any state to named, typed leaves. Worker processes import this, so it imports no torch."""
