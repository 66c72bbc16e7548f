"""How ranks talk: the hand-shake, what each edge carries, and the rounds that carry it."""
