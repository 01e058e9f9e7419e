/* Products with sparse matrices. */

/* productᵢ = Σⱼ Aᵢⱼ (uⱼ − uᵢ). */
void apply_to_differences(double *product, Sparse matrix, const double *u, int32_t size) {
  for (int i = 0; i < size; i++) {
    double sum = 0;
    for (int e = matrix.pointers[i]; e < matrix.pointers[i + 1]; e++)
      sum += matrix.values[e] * (u[matrix.columns[e]] - u[i]);
    product[i] = sum;
  }
}
