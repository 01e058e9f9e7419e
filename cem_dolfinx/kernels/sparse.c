/* Sparse matrices. */

/* productᵢ = Σⱼ Aᵢⱼ (uⱼ − uᵢ). */
void apply_to_differences(double *product, Sparse matrix, const double *u, int32_t size) {
  for (int i = 0; i < size; i++) {
    double sum = 0;
    for (int e = matrix.pointers[i]; e < matrix.pointers[i + 1]; e++)
      sum += matrix.values[e] * (u[matrix.columns[e]] - u[i]);
    product[i] = sum;
  }
}

/* The pattern of a diagonal block whose row and column i are start + order[i], with sorted columns,
 * and which of the matrix's entries each of its own is. `back` is the inverse of `order`. */
void reorder_block(int32_t *pointers, int32_t *columns, int32_t *entries, Sparse matrix,
                   int32_t start, const int32_t *order, const int32_t *back, int32_t size) {
  int count = pointers[0] = 0;
  for (int i = 0; i < size; pointers[++i] = count) {
    int row = start + order[i];
    for (int e = matrix.pointers[row]; e < matrix.pointers[row + 1]; e++) {
      int column = back[matrix.columns[e] - start], k = count++;
      for (; k > pointers[i] && columns[k - 1] > column; k--)
        columns[k] = columns[k - 1], entries[k] = entries[k - 1];
      columns[k] = column, entries[k] = e;
    }
  }
}
