/* What Python may call. Dense matrices are contiguous, row after row. */

/* A sparse matrix, in compressed rows. */
typedef struct {
  const int32_t *pointers, *columns;
  const double *values;
} Sparse;

/* An entry that couples two blocks. Its row and its column count from the start of their blocks. */
typedef struct {
  int32_t index[2];
  double value;
} Entry;

/* A block tridiagonal matrix L + D + U, factorised as (L + E) E⁻¹ (E + U). */
typedef struct {
  int32_t count;   /* the number of blocks */
  int32_t *starts; /* the first row of each block, and then the number of rows */
  int64_t *cuts;   /* L's entries in block row k start at cuts[2k], and U's at cuts[2k + 1] */
  Entry *entries;
  double *inverses; /* the inverses of the blocks of E, one after another */
} Banded;

enum { DONE, SINGULAR, NO_MEMORY, OUTSIDE };

void use_blas(void *dgemm, void *dgemv);

int invert(int32_t size, double *matrix);
int add_block(double *matrix, int64_t height, int64_t width, const int64_t *rows, int32_t row_count,
              const int64_t *columns, int32_t column_count, const double *block);

void apply_to_differences(double *product, Sparse matrix, const double *u, int32_t size);
void reorder_block(int32_t *pointers, int32_t *columns, int32_t *entries, Sparse matrix,
                   int32_t start, const int32_t *order, const int32_t *back, int32_t size);

int find_blocks(Banded *banded, Sparse matrix, const int32_t *rows, const int32_t *bounds,
                int32_t sets);
int factorise_blocks(Banded *banded, Sparse matrix, const int32_t *rows, const int32_t *bounds,
                     int32_t sets);
int solve_blocks(const Banded *banded, double *x, int32_t columns, int transposed);
