/* Block LU of banded matrices. Set s has the rows from rows[bounds[s]] to before bounds[s + 1]. */

/* Blocks are no smaller than this, as below it the calls cost more than the arithmetic. */
#define SMALLEST_BLOCK 8
/* So many numbers are brought into the cache at a time. */
#define FETCHED 16000
/* So many rows of a pivot block are updated at a time, so that they stay in the cache. */
#define STRIP 8

/* Where some rows of a matrix stand in a list. */
typedef struct {
  int32_t low, high, *places;
} Lookup;

static Lookup new_lookup(const int32_t *rows, int count) {
  Lookup lookup = {count ? rows[0] : 0, 0, NULL};
  for (int i = 0; i < count; i++)
    lookup.low = min(lookup.low, rows[i]), lookup.high = max(lookup.high, rows[i]);
  lookup.places = calloc(lookup.high - lookup.low + 1, sizeof *lookup.places);
  return lookup;
}

/* Enter the rows of a set. They hide those of earlier sets, whose places are below its own. */
static void enter(Lookup lookup, const int32_t *rows, int start, int end) {
  for (int i = start; i < end; i++) lookup.places[rows[i] - lookup.low] = i + 1;
}

/* The latest place of a row, or -1. */
static inline int place_of(Lookup lookup, int row) {
  return row < lookup.low || row > lookup.high ? -1 : lookup.places[row - lookup.low] - 1;
}

static inline int block_size(const Banded *banded, int k) {
  return banded->starts[k + 1] - banded->starts[k];
}

/* Cut the sets into blocks that couple only with their neighbours, and count the couplings. */
int find_blocks(Banded *banded, Sparse matrix, const int32_t *rows, const int32_t *bounds,
                int32_t sets) {
  Lookup lookup = new_lookup(rows, bounds[sets]);
  /* The rows up to i couple only with those before reach[i]. */
  int32_t *reach = calloc(bounds[sets] + 1, sizeof *reach);
  int k = 0, status = lookup.places && reach ? DONE : NO_MEMORY;
  banded->starts[0] = banded->cuts[0] = 0;

  for (int s = 0; s < sets && status == DONE; s++) {
    int first = bounds[s], last = bounds[s + 1];
    enter(lookup, rows, first, last);
    for (int i = first; i < last; i++)
      for (int e = matrix.pointers[rows[i]]; e < matrix.pointers[rows[i] + 1]; e++) {
        int j = place_of(lookup, matrix.columns[e]);
        if (j >= first) reach[min(i, j)] = max(reach[min(i, j)], max(i, j) + 1);
      }
    for (int i = first + 1; i < last; i++) reach[i] = max(reach[i], reach[i - 1]);

    /* The first block ends where the second is narrowest: on a lattice, after a line or a plane. */
    int end = first + 1;
    for (int i = end; i < reach[first]; i++)
      if (reach[i] - i <= reach[end - 1] - (end - 1)) end = i + 1;

    for (int start = first; start < last; start = end, end = reach[end - 1], k++) {
      int64_t lower = 0, upper = 0;
      end = min(max(end, start + SMALLEST_BLOCK), last);
      for (int i = start; i < end; i++)
        for (int e = matrix.pointers[rows[i]]; e < matrix.pointers[rows[i] + 1]; e++) {
          int j = place_of(lookup, matrix.columns[e]);
          lower += first <= j && j < start;
          upper += j >= end;
        }
      banded->starts[k + 1] = end;
      banded->cuts[2 * k + 1] = banded->cuts[2 * k] + lower;
      banded->cuts[2 * k + 2] = banded->cuts[2 * k + 1] + upper;
    }
  }
  banded->count = k;
  free(lookup.places);
  free(reach);
  return status;
}

/* The most rows of a block. */
static size_t widest(const Banded *banded) {
  int width = 1;
  for (int k = 0; k < banded->count; k++) width = max(width, block_size(banded, k));
  return width;
}

/* y += sign C x, or the same with Cᵀ, where C has the entries after a cut. */
VECTORISED static void couple(double *y, double sign, const Banded *banded, int cut, int transposed,
                              const double *x, size_t columns) {
  const Entry *e = banded->entries + banded->cuts[cut];
  const Entry *end = banded->entries + banded->cuts[cut + 1];
  int to = transposed, from = !transposed;
  if (columns == 1)
    for (; e < end; e++) y[e->index[to]] += sign * e->value * x[e->index[from]];
  for (; e < end; e++)
    add_multiple(y + e->index[to] * columns, sign * e->value, x + e->index[from] * columns, columns);
}

/* Subtract Lₖ Eₖ₋₁⁻¹ Uₖ₋₁ from Dₖ, which makes it Eₖ. */
static void subtract_earlier(const Banded *banded, int k, double *pivot, double *work) {
  size_t size = block_size(banded, k), before = block_size(banded, k - 1);
  const Entry *upper = banded->entries + banded->cuts[2 * k - 1];
  const Entry *end = banded->entries + banded->cuts[2 * k];
  memset(work, 0, size * before * sizeof *work);
  couple(work, 1, banded, 2 * k, 0, pivot - before * before, before);
  for (size_t top = 0; top < size; top += STRIP)
    for (const Entry *e = upper; e < end; e++) {
      const double value = e->value, *restrict from = work + e->index[0];
      double *restrict to = pivot + e->index[1];
      for (size_t i = top; i < top + STRIP && i < size; i++)
        to[i * size] -= from[i * before] * value;
    }
}

/* Fill in the entries and the inverses of the blocks that `find_blocks` has found. */
int factorise_blocks(Banded *banded, Sparse matrix, const int32_t *rows, const int32_t *bounds,
                     int32_t sets) {
  Lookup lookup = new_lookup(rows, bounds[sets]);
  double *pivot = banded->inverses, *work = malloc(widest(banded) * widest(banded) * sizeof *work);
  int k = 0, status = lookup.places && work ? DONE : NO_MEMORY;

  for (int s = 0; s < sets && status == DONE; s++) {
    enter(lookup, rows, bounds[s], bounds[s + 1]);
    for (; banded->starts[k] < bounds[s + 1] && status == DONE; k++) {
      int start = banded->starts[k], end = banded->starts[k + 1];
      size_t size = end - start;
      Entry *lower = banded->entries + banded->cuts[2 * k];
      Entry *upper = banded->entries + banded->cuts[2 * k + 1];
      memset(pivot, 0, size * size * sizeof *pivot);
      for (int i = start; i < end; i++)
        for (int e = matrix.pointers[rows[i]]; e < matrix.pointers[rows[i] + 1]; e++) {
          int j = place_of(lookup, matrix.columns[e]);
          if (j >= end)
            *upper++ = (Entry){{i - start, j - end}, matrix.values[e]};
          else if (j >= start)
            pivot[(i - start) * size + j - start] += matrix.values[e];
          else if (j >= bounds[s])
            *lower++ = (Entry){{i - start, j - banded->starts[k - 1]}, matrix.values[e]};
        }
      if (start > bounds[s]) subtract_earlier(banded, k, pivot, work);
      status = invert(size, pivot);
      pivot += size * size;
    }
  }
  free(lookup.places);
  free(work);
  return status;
}

/* Read the blocks from k on, as far as they are coupled and the cache holds them. Memory serves
 * one straight pass several times faster than it does the small products. Return the next block. */
static int fetch(const Banded *banded, int k, const double *inverses) {
  const volatile double *numbers = inverses;
  const volatile Entry *entries = banded->entries;
  size_t count = 0, first = banded->cuts[2 * k];
  do count += (size_t)block_size(banded, k) * block_size(banded, k);
  while (++k < banded->count && count < FETCHED && banded->cuts[2 * k - 1] < banded->cuts[2 * k]);
  for (size_t i = 0; i < count; i += CACHE_LINE / sizeof *numbers) (void)numbers[i];
  for (size_t i = first; i < (size_t)banded->cuts[2 * k]; i += CACHE_LINE / sizeof *entries)
    (void)entries[i].value;
  return k;
}

/* Solve in place: forwards yₖ = Eₖ⁻¹ (bₖ − Lₖ yₖ₋₁), and backwards xₖ = yₖ − Eₖ⁻¹ Uₖ xₖ₊₁. */
int solve_blocks(const Banded *banded, double *x, int32_t columns, int transposed) {
  size_t width = columns;
  double *side = malloc((widest(banded) * width + 1) * sizeof *side);
  const double *next = banded->inverses;
  /* The cuts of Lₖ and Uₖ are 2k and 2k + 1. In the transpose they are Uₖ₋₁ᵀ and Lₖ₊₁ᵀ. */
  int lower = -transposed, upper = 1 + transposed;
  if (!side) return NO_MEMORY;

  for (int first = 0, fetched = 0, k = 0; k < banded->count && columns; k++) {
    size_t size = block_size(banded, k);
    double *own = x + banded->starts[k] * width;
    const double *inverse = next;
    next += size * size;
    if (k == fetched) fetched = fetch(banded, k, inverse);
    memcpy(side, own, size * width * sizeof *side);
    if (k)
      couple(side, -1, banded, 2 * k + lower, transposed, x + banded->starts[k - 1] * width, width);
    multiply(own, 0, 1, inverse, transposed, side, size, columns);
    if (k + 1 < banded->count && banded->cuts[2 * k + upper] < banded->cuts[2 * k + upper + 1])
      continue;

    /* No later block acts on these, so go back while their inverses are still in the cache. */
    for (int j = k - 1; j >= first; j--) {
      size = block_size(banded, j);
      inverse -= size * size;
      memset(side, 0, size * width * sizeof *side);
      couple(side, 1, banded, 2 * j + upper, transposed, x + banded->starts[j + 1] * width, width);
      multiply(x + banded->starts[j] * width, 1, -1, inverse, transposed, side, size, columns);
    }
    first = k + 1;
  }
  free(side);
  return DONE;
}
