"""The `far` tail: an estimate of what the documents beyond a query's K* nearest are worth.

Once, with the index, seeded k-means parts the corpus into `cells` (of unit vectors under `cosine`).
A cell keeps its mean and spread, which give its mean distance from any query, and a *blur*: how far
near documents' distances stray from their cells'. A document keeps its cell and its `prominence`.
A later document joins the nearest cell; cells move only when the index is rebuilt.

For each query, `estimate` and `bands` then

1. take the head out of the counts, and line the cells up by their mean distance;
2. group them into bands, each of which raises the rank by at least 30%;
3. let bands trade documents, the more the closer they are, measured in the nearest cell's blur;
4. apply the linear games' formula with each band's relevant share p. For the ranks a + 1 to b,

       G = the mean of c over those ranks
       L = p (c_a - c_b)
       M = p c_b - the sum of L over the later bands

   A document of relevance m is worth M + (m - p) G, and each head document loses the sum of all L;
5. undo the trade by averaging, and spread each cell's terms by prominence, which keeps their sum;
6. scale all down if a far document could gain or lose more than c at rank K*. That keeps the bound.

So a query costs one product with the cells' means, and a few passes over the cells.
"""
