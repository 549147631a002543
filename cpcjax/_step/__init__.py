"""The step that joins the guard and the search. `step` is the algorithm; `api` is its door."""
