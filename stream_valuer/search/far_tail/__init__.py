"""The `far` tail: an estimate of what the documents beyond a query's K* nearest are worth.

When the index is built, seeded k-means divides the corpus into *cells* (`cells.py`). Each cell
keeps its mean and spread, which give its mean distance from any query. It also keeps a *blur*: how
far the distances of near documents stray from their cells' mean distances. Each document keeps its
cell and its *prominence*, which says how often it lies near a query (`prominence.py`). A later
document joins the nearest cell; cells move only when the index is rebuilt.

For each query, `estimate.py` then takes these steps:

1. Remove the *head*, the K* nearest, from the cells' counts, and order the cells by mean distance.
2. Group the cells into *bands* of ranks, each of which raises the rank by at least 30%.
3. That order is rough, so let bands trade documents. Bands trade more the closer their distances
   are, in units of the nearest cell's blur.
4. Apply the linear games' formula to each band's share p of relevant documents. For the band with
   the ranks a + 1 to b,

       G = the mean of c over those ranks
       L = p (c_a - c_b)
       M = p c_b - the sum of L over the later bands

   A document of relevance m is worth M + (m - p) G, and each head document loses the sum of all L.
5. Give each band the average of those terms over the bands that it traded with. Within a cell,
   share the terms out by prominence, which keeps their sum.
6. Scale everything down if a far document could gain or lose more than c at rank K*. This keeps the
   error bound of live values.

So a query costs one product with the cells' means, and a few passes over the cells. The engine's
entry points are `Cells` and, in `tail.py`, `FarTails`.
"""
