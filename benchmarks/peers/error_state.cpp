// The filter of kf.models.inertial with Eigen: a quaternion, its error in the world frame, the
// Jacobian by hand in blocks of three, and an update only when there is a fix.
// Errors: position, velocity, attitude, and the biases of the accelerometers and the gyros.
#include <Eigen/Dense>

#include <cmath>

using Eigen::Matrix3d;
using Eigen::Quaterniond;
using Eigen::Vector3d;
using Error = Eigen::Matrix<double, 15, 1>;
using Square = Eigen::Matrix<double, 15, 15>;

struct Filter {
  Error x;  // but for its attitude
  Quaterniond q;
  Square P;
};

static Matrix3d skew(const Vector3d& v) {
  return (Matrix3d() << 0, -v[2], v[1], v[2], 0, -v[0], -v[1], v[0], 0).finished();
}

static Quaterniond turned(const Vector3d& turn) {
  const double angle = turn.norm();
  return angle ? Quaterniond(Eigen::AngleAxisd(angle, turn / angle)) : Quaterniond::Identity();
}

static double update(Filter& f, const Vector3d& fix, double variance) {
  const Eigen::Matrix<double, 15, 3> cross = f.P.leftCols<3>();
  const Matrix3d F = cross.topRows<3>() + variance * Matrix3d::Identity(), inverse = F.inverse();
  const Eigen::Matrix<double, 15, 3> K = cross.lazyProduct(inverse);
  const Vector3d v = fix - f.x.head<3>();
  const Error shift = K * v;
  f.x += shift;
  f.q = turned(shift.segment<3>(6)) * f.q;
  Square less = f.P - K.lazyProduct(cross.transpose());
  const Matrix3d reset = Matrix3d::Identity() + skew(shift.segment<3>(6)) / 2;
  less.middleRows<3>(6) = (reset * less.middleRows<3>(6)).eval();
  less.middleCols<3>(6) = (less.middleCols<3>(6) * reset.transpose()).eval();
  f.P = (less + less.transpose()) / 2;
  return -(3 * std::log(2 * M_PI) + std::log(F.determinant()) + v.dot(inverse * v)) / 2;
}

static void predict(Filter& f, const double* u, double gravity, double bias_time) {
  const double dt = u[6], decay = 1 - dt / bias_time;
  const Matrix3d body = f.q.toRotationMatrix();
  const Vector3d force = body * (Vector3d(u) - f.x.segment<3>(9));
  const Vector3d turn = dt * (Vector3d(u + 3) - f.x.segment<3>(12));
  f.x.segment<3>(0) += dt * f.x.segment<3>(3);
  f.x.segment<3>(3) += dt * (force + gravity * Vector3d::UnitZ());
  f.x.tail<6>() *= decay;
  f.q = (f.q * turned(turn)).normalized();

  const Matrix3d tilt = dt * skew(force), push = -dt * body.transpose();
  const Matrix3d drift = push - skew(turn) * push / 2;
  Square& P = f.P;
  const auto times_transposed_jacobian = [&] {
    P.middleCols<3>(0) += dt * P.middleCols<3>(3);
    P.middleCols<3>(3) += P.middleCols<3>(6).lazyProduct(tilt) + P.middleCols<3>(9).lazyProduct(push);
    P.middleCols<3>(6) += P.middleCols<3>(12).lazyProduct(drift);
    P.rightCols<6>() *= decay;
  };
  times_transposed_jacobian();
  P.transposeInPlace();
  times_transposed_jacobian();
}

// The log-likelihood for each row of `noises`, which are the intensities of the errors.
extern "C" void log_likelihoods(long tunings, long steps, const double* u, const double* y,
                                const double* m0, const double* q0, const double* prior,
                                const double* noises, const double* constants, double* out) {
#pragma omp parallel for if (tunings > 1)
  for (long k = 0; k < tunings; k++) {
    Filter f{Error(m0), Quaterniond(q0[0], q0[1], q0[2], q0[3]), Error(prior).asDiagonal()};
    double total = 0;
    for (long t = 0; t < steps; t++) {
      if (!std::isnan(y[3 * t])) total += update(f, Vector3d(y + 3 * t), constants[0]);
      predict(f, u + 7 * t, constants[1], constants[2]);
      f.P.diagonal() += u[7 * t + 6] * Error(noises + 15 * k);
    }
    out[k] = total;
  }
}
