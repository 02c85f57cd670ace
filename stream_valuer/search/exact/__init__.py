"""The true order of the documents, by brute force.

Start with `engine/vectors/exact.py`, which explains the method and names the module for each step.
`scan.py` is apart from that method: it finds only the nearest few documents, for the live path.

Words used throughout:

- A *row* is a row of the corpus. A row of a matrix is therefore called a *line*.
- A row's *place* is its position among the rows that are being ranked, in corpus order.
- A *key* is a float64 number that grows with the distance (`search/distances.py`).
- A *score* is a quick float32 stand-in for a key (`scores.py`).
- The *head* is a query's nearest documents. Its *exact ranks* are in the order of their keys.
"""
