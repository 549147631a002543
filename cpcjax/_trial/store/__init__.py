"""What a trial remembers. It stores what happened, and never the optimiser's internal state.

events       the things that can happen, and `formats` for their form as JSON in every release
journal      the file, to which entries are only ever appended
growth       the design that is in force, once steps or candidates have been added
replay       the state that a list of events gives, by the programs in `compiled`
snapshot     a shortcut to that state
record       those together: each change is computed, then written, then adopted
recognition  knowing the user's functions again, since they cannot be stored
"""
