/* Small dense matrices: products, inverses and sums. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* One library serves all nodes of a cluster, so the vector width is chosen when it is loaded. */
#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define VECTORISED
#endif

/* An inverse eliminates so many columns one by one. */
#define PANEL 8
/* The bytes of a cache line, and of the widest vector. */
#define CACHE_LINE 64

static void (*blas_dgemm)(const char *, const char *, int *, int *, int *, double *, const double *,
                          int *, const double *, int *, double *, double *, int *);
static void (*blas_dgemv)(const char *, int *, int *, double *, const double *, int *,
                          const double *, int *, double *, double *, int *);

void use_blas(void *dgemm, void *dgemv) {
  blas_dgemm = dgemm;
  blas_dgemv = dgemv;
}

static inline int min(int a, int b) { return a < b ? a : b; }
static inline int max(int a, int b) { return a > b ? a : b; }

static inline void swap(double *a, double *b, int count) {
  for (int i = 0; i < count; i++) {
    double kept = a[i];
    a[i] = b[i];
    b[i] = kept;
  }
}

/* y += factor x. */
static inline void add_multiple(double *restrict y, double factor, const double *restrict x,
                                int count) {
  for (int i = 0; i < count; i++) y[i] += factor * x[i];
}

/* y = α A x + β y, or the same with Aᵀ, for a square A. */
static void multiply(double *y, double beta, double alpha, const double *a, int transposed,
                     const double *x, int size, int columns) {
  int one = 1;
  if (columns == 1)
    blas_dgemv(transposed ? "N" : "T", &size, &size, &alpha, a, &size, x, &one, &beta, y, &one);
  else
    blas_dgemm("N", transposed ? "T" : "N", &columns, &size, &size, &alpha, x, &columns, a, &size,
               &beta, y, &columns);
}

typedef double Row __attribute__((vector_size(PANEL * sizeof(double)), aligned(CACHE_LINE)));

/* A matrix on its way to its inverse. */
typedef struct {
  int size, *pivots;
  double *matrix, *work;
} Elimination;

/* Eliminate at most PANEL columns, in a copy whose rows are whole vectors. */
VECTORISED static int eliminate_panel(Elimination e, int first, int width) {
  size_t n = e.size;
  Row *restrict panel = (Row *)e.work, zeros = {0};
  for (size_t i = 0; i < n; i++) {
    panel[i] = zeros;
    memcpy(panel + i, e.matrix + i * n + first, width * sizeof(double));
  }

  for (int k = 0, row = first; k < width; k++, row++) {
    int best = row;
    double largest = 0;
    for (int i = row; i < e.size; i++)
      if (fabs(panel[i][k]) > largest) largest = fabs(panel[best = i][k]);
    if (largest == 0) return SINGULAR;
    if ((e.pivots[row] = best) != row) swap(e.matrix + row * n, e.matrix + best * n, e.size);

    Row unit = zeros; /* Column k gives its place to that of the identity. */
    unit[k] = 1;
    Row others = 1 - unit, pivot_row = (panel[best] * others + unit) * (1 / panel[best][k]);
    panel[best] = panel[row];
    for (size_t i = 0; i < n; i++) panel[i] = panel[i] * others - panel[i][k] * pivot_row;
    panel[row] = pivot_row;
  }
  for (size_t i = 0; i < n; i++)
    memcpy(e.matrix + i * n + first, panel + i, width * sizeof(double));
  return DONE;
}

/* Apply the row operations that `width` eliminated columns record to `count` other columns. */
static void repeat(Elimination e, int first, int width, int other, int count) {
  size_t n = e.size;
  double one = 1;
  for (size_t i = 0; i < (size_t)width; i++) {
    double *pivot_row = e.matrix + (first + i) * n + other;
    memcpy(e.work + i * count, pivot_row, count * sizeof *pivot_row);
    memset(pivot_row, 0, count * sizeof *pivot_row);
  }
  blas_dgemm("N", "N", &count, &e.size, &width, &one, e.work, &count, e.matrix + first, &e.size,
             &one, e.matrix + other, &e.size);
}

/* Eliminate some columns half by half, so that most of the work is in large products. */
static int eliminate(Elimination e, int first, int width) {
  if (width <= PANEL) return eliminate_panel(e, first, width);
  int left = (width / 2 + PANEL - 1) / PANEL * PANEL, right = width - left;
  if (eliminate(e, first, left) != DONE) return SINGULAR;
  repeat(e, first, left, first + left, right);
  if (eliminate(e, first + left, right) != DONE) return SINGULAR;
  repeat(e, first + left, right, first, left);
  return DONE;
}

/* Invert in place, by Gauss–Jordan elimination with row pivots. */
int invert(int32_t size, double *matrix) {
  size_t n = size, room = (n + 1) * (n / 4 + PANEL) * sizeof *matrix; /* a panel, or a quarter */
  double *work = aligned_alloc(CACHE_LINE, room - room % CACHE_LINE);
  Elimination e = {size, malloc((n + 1) * sizeof(int)), matrix, work};
  int status = e.pivots && e.work ? eliminate(e, 0, size) : NO_MEMORY, swapped = 0;
  for (int k = 0; k < size && status == DONE; k++) swapped |= e.pivots[k] != k;
  for (double *row = matrix; swapped && row < matrix + n * n; row += n)
    for (int k = size - 1; k >= 0; k--) swap(row + k, row + e.pivots[k], 1);
  free(e.pivots);
  free(e.work);
  return status;
}

/* matrix[rows[i], columns[j]] += block[i, j], but for the negative rows and columns. */
VECTORISED int add_block(double *matrix, int64_t height, int64_t width, const int64_t *rows,
                         int32_t row_count, const int64_t *columns, int32_t column_count,
                         const double *block) {
  for (int i = 0; i < row_count; i++)
    if (rows[i] >= height) return OUTSIDE;
  for (int j = 0; j < column_count; j++)
    if (columns[j] >= width) return OUTSIDE;

  struct {
    int start, length;
  } *runs = malloc((column_count + 1) * sizeof *runs);
  int count = 0;
  if (!runs) return NO_MEMORY;
  for (int j = 0; j < column_count; j++) {
    if (columns[j] < 0) continue;
    if (j && columns[j] && columns[j] == columns[j - 1] + 1)
      runs[count - 1].length++;
    else
      runs[count].start = j, runs[count++].length = 1;
  }
  for (int64_t i = 0; i < row_count; i++)
    for (int r = 0; r < count && rows[i] >= 0; r++)
      add_multiple(matrix + rows[i] * width + columns[runs[r].start], 1,
                   block + i * column_count + runs[r].start, runs[r].length);
  free(runs);
  return DONE;
}
