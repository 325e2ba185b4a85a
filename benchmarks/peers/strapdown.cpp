// The extended filter of workloads/inertial.py as a navigation engineer writes it with Eigen: the
// Jacobian by hand in blocks of three, and an update only when there is a fix.
// States: position, velocity, Euler angles, and the biases of the accelerometers and the gyros.
#include <Eigen/Dense>

#include <cmath>

using Eigen::Matrix3d;
using Eigen::Vector3d;
using State = Eigen::Matrix<double, 15, 1>;
using Square = Eigen::Matrix<double, 15, 15>;

static double update(State& x, Square& P, const Vector3d& fix, double variance) {
  const Eigen::Matrix<double, 15, 3> cross = P.leftCols<3>();
  const Matrix3d F = cross.topRows<3>() + variance * Matrix3d::Identity(), inverse = F.inverse();
  const Eigen::Matrix<double, 15, 3> K = cross.lazyProduct(inverse);
  const Vector3d v = fix - x.head<3>();
  x += K * v;
  const Square less = P - K.lazyProduct(cross.transpose());
  P = (less + less.transpose()) / 2;
  return -(3 * std::log(2 * M_PI) + std::log(F.determinant()) + v.dot(inverse * v)) / 2;
}

static void predict(State& x, Square& P, const double* u, double gravity) {
  const double dt = u[6], sr = std::sin(x[6]), cr = std::cos(x[6]), sp = std::sin(x[7]);
  const double cp = std::cos(x[7]), sy = std::sin(x[8]), cy = std::cos(x[8]), tp = sp / cp;
  Matrix3d body, rates, by_angles, own;
  body << cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy,
          cp * sy, sr * sp * sy + cr * cy, cr * sp * sy - sr * cy,
          -sp, sr * cp, cr * cp;
  rates << 1, sr * tp, cr * tp, 0, cr, -sr, 0, sr / cp, cr / cp;
  const Vector3d force = body * (Vector3d(u) - x.segment<3>(9));
  const Vector3d turn = rates * (Vector3d(u + 3) - x.segment<3>(12));
  by_angles << body.col(0).cross(force), Vector3d(-sy, cy, 0).cross(force),
               Vector3d::UnitZ().cross(force);
  own << turn[1] * tp, turn[2] / cp, 0, -turn[2] * cp, 0, 0, turn[1] / cp, turn[2] * tp, 0;
  x.segment<3>(0) += dt * x.segment<3>(3);
  x.segment<3>(3) += dt * (force + gravity * Vector3d::UnitZ());
  x.segment<3>(6) += dt * turn;

  const Matrix3d tilt = dt * by_angles.transpose(), push = -dt * body.transpose();
  const Matrix3d spin = dt * own.transpose(), drift = -dt * rates.transpose();
  const auto times_transposed_jacobian = [&] {
    const Eigen::Matrix<double, 15, 3> angles = P.middleCols<3>(6);
    P.middleCols<3>(0) += dt * P.middleCols<3>(3);
    P.middleCols<3>(3) += angles.lazyProduct(tilt) + P.middleCols<3>(9).lazyProduct(push);
    P.middleCols<3>(6) += angles.lazyProduct(spin) + P.middleCols<3>(12).lazyProduct(drift);
  };
  times_transposed_jacobian();
  P.transposeInPlace();
  times_transposed_jacobian();
}

// The log-likelihood for each row of `noises`, which are diagonals of Q.
extern "C" void log_likelihoods(long tunings, long steps, const double* u, const double* y,
                                const double* m0, const double* prior, const double* noises,
                                const double* constants, double* out) {
#pragma omp parallel for if (tunings > 1)
  for (long k = 0; k < tunings; k++) {
    State x(m0);
    Square P = State(prior).asDiagonal();
    double total = 0;
    for (long t = 0; t < steps; t++) {
      if (!std::isnan(y[3 * t])) total += update(x, P, Vector3d(y + 3 * t), constants[0]);
      predict(x, P, u + 7 * t, constants[1]);
      P.diagonal() += State(noises + 15 * k);
    }
    out[k] = total;
  }
}
