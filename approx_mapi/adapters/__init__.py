"""Whatever is not written in batched torch, as a `Problem`; and problems made from other problems."""
