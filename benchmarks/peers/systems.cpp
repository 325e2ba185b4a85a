// The log-likelihood of many dense linear models with N states and M readings, in two ways.
// Arrays are in C order, with the member first. Both start from a mean of zero.
#include <Eigen/Dense>

#include <cmath>

template <int Rows, int Cols>
using Given = Eigen::Map<const Eigen::Matrix<double, Rows, Cols, Cols == 1 ? 0 : Eigen::RowMajor>>;
template <int Rows, int Cols>
using Fixed = Eigen::Matrix<double, Rows, Cols>;

const double LOG_2PI = std::log(2 * M_PI);

// As most people write it: matrices of fixed size, one model after another.
extern "C" void with_eigen(long members, long steps, const double* As, const double* Cs,
                           const double* Qs, const double* Rs, const double* P0s, const double* ys,
                           double* out) {
#pragma omp parallel for
  for (long k = 0; k < members; k++) {
    const Fixed<N, N> A = Given<N, N>(As + k * N * N), Q = Given<N, N>(Qs + k * N * N);
    const Fixed<M, N> C = Given<M, N>(Cs + k * M * N);
    const Fixed<M, M> R = Given<M, M>(Rs + k * M * M);
    Fixed<N, N> P = Given<N, N>(P0s + k * N * N);
    Fixed<N, 1> x = Fixed<N, 1>::Zero();
    double deviance = 0;
    for (long t = 0; t < steps; t++) {
      const Fixed<N, M> cross = P.lazyProduct(C.transpose());
      const Fixed<M, M> F = C.lazyProduct(cross) + R, inverse = F.inverse();
      const Fixed<N, M> K = cross.lazyProduct(inverse);
      const Fixed<M, 1> v = Given<M, 1>(ys + (k * steps + t) * M) - C * x;
      deviance += M * LOG_2PI + std::log(F.determinant()) + v.dot(inverse * v);
      x = (A * (x + K * v)).eval();
      P -= K.lazyProduct(cross.transpose());
      const Fixed<N, N> AP = A.lazyProduct(P), next = AP.lazyProduct(A.transpose()) + Q;
      P = (next + next.transpose()) / 2;
    }
    out[k] = -deviance / 2;
  }
}

#ifdef __AVX512F__
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES)));

template <int Size>
static void gather(Lanes* to, const double* from, long first, long stride = Size) {
  for (int i = 0; i < Size; i++)
    for (int lane = 0; lane < LANES; lane++) to[i][lane] = from[(first + lane) * stride + i];
}

template <int Size>
static inline Lanes dot(const Lanes* a, const Lanes* b) {
  Lanes sum = a[0] * b[0];
  for (int i = 1; i < Size; i++) sum += a[i] * b[i];
  return sum;
}

// By hand: a model in each SIMD lane, half of each symmetric matrix, and one logarithm in a step.
// The number of members must be a multiple of the lanes.
extern "C" void with_simd(long members, long steps, const double* As, const double* Cs,
                          const double* Qs, const double* Rs, const double* P0s, const double* ys,
                          double* out) {
#pragma omp parallel for
  for (long first = 0; first < members; first += LANES) {
    Lanes A[N][N], C[M][N], Q[N][N], R[M][M], P[N][N], x[N] = {}, deviance = {};
    gather<N * N>(*A, As, first), gather<M * N>(*C, Cs, first), gather<N * N>(*Q, Qs, first);
    gather<M * M>(*R, Rs, first), gather<N * N>(*P, P0s, first);
    for (long t = 0; t < steps; t++) {
      Lanes v[M], CP[M][N], F[M][M], AP[N][N], moved[N], determinant = Lanes{} + 1;
      gather<M>(v, ys + t * M, first, steps * M);
      for (int a = 0; a < M; a++) {
        v[a] -= dot<N>(C[a], x);
        for (int i = 0; i < N; i++) CP[a][i] = dot<N>(C[a], P[i]);
        for (int b = 0; b <= a; b++) F[a][b] = R[a][b] + dot<N>(CP[a], C[b]);
      }
      Lanes K[N][M], cross[N][M];
      for (int a = 0; a < M; a++) {
        const Lanes precision = 1 / F[a][a];
        for (int b = a + 1; b < M; b++) {
          const Lanes share = F[b][a] * precision;
          v[b] -= share * v[a];
          for (int c = a + 1; c <= b; c++) F[b][c] -= share * F[c][a];
          for (int i = 0; i < N; i++) CP[b][i] -= share * CP[a][i];
        }
        for (int i = 0; i < N; i++) K[i][a] = (cross[i][a] = CP[a][i]) * precision;
        determinant *= F[a][a];
        deviance += v[a] * v[a] * precision;
      }
      for (int lane = 0; lane < LANES; lane++) deviance[lane] += std::log(determinant[lane]);
      for (int i = 0; i < N; i++) {
        moved[i] = x[i] + dot<M>(K[i], v);
        for (int j = 0; j <= i; j++) P[j][i] = P[i][j] -= dot<M>(K[i], cross[j]);
      }
      for (int i = 0; i < N; i++) {
        x[i] = dot<N>(A[i], moved);
        for (int j = 0; j < N; j++) AP[i][j] = dot<N>(A[i], P[j]);
      }
      for (int i = 0; i < N; i++)
        for (int j = 0; j <= i; j++) P[j][i] = P[i][j] = Q[i][j] + dot<N>(AP[i], A[j]);
    }
    for (int lane = 0; lane < LANES; lane++)
      out[first + lane] = -(deviance[lane] + steps * M * LOG_2PI) / 2;
  }
}
