"""What a trial remembers. It stores what happened, and never the optimiser's internal state.

events       the things that can happen, and their form as JSON
journal      the file, to which entries are only ever appended
start        the state before any event, which the design gives
replay       the state that a list of events gives, with `moves` for the compiled part
record       those together: each change is computed, then written, then adopted
recognition  knowing the user's functions again, since they cannot be stored
"""
