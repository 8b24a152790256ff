"""The paper's equations, transcribed with loops and no shortcuts. It shares no code with the package."""

import numpy as np


def linear(x, z):
    return float(x @ z)


def rbf(gamma):
    return lambda x, z: float(np.exp(-gamma * np.sum((x - z) ** 2)))


def solve_dual(Q, tasks, y, C):
    """[[0, Aᵀ], [A, Q + I/C]] [b; α] = [0; y]."""
    present = sorted(set(tasks))
    A = np.array([[float(task == t) for t in present] for task in tasks])
    T = len(present)
    system = np.block([[np.zeros((T, T)), A.T], [A, Q + np.eye(len(y)) / C]])
    solution = np.linalg.solve(system, np.r_[np.zeros(T), y])
    return dict(zip(present, solution[:T], strict=True)), solution[T:]


class PaperModel:
    def __init__(self, X, codes, y, start, C, kernel, sweeps, tol=0.0):
        self.X, self.tasks, self.y, self.C, self.kernel = X, [tuple(t) for t in codes], y, C, kernel
        self.U = [np.array(U, dtype=float) for U in start]
        self.K = np.array([[kernel(x, z) for z in X] for x in X])
        self.sweeps = 0
        for _ in range(sweeps):
            before = [U.copy() for U in self.U]
            self.step_L()
            for n, U in enumerate(self.U):
                for label in range(len(U)):
                    self.step_U(n, label)
            self.sweeps += 1
            if sum(np.sum((U - old) ** 2) / np.sum(old**2) for U, old in zip(self.U, before, strict=True)) < tol:
                break
        self.step_L()

    def u(self, task, without=None):
        product = np.ones(self.U[0].shape[1])
        for n, label in enumerate(task):
            if n != without:
                product = product * self.U[n][label]
        return product

    def step_L(self):
        self.u_rows = np.array([self.u(task) for task in self.tasks])
        self.Q = (self.u_rows @ self.u_rows.T) * self.K
        self.b, self.alpha = solve_dual(self.Q, self.tasks, self.y, self.C)

    def step_U(self, n, label):
        rows = [i for i, task in enumerate(self.tasks) if task[n] == label]
        z = np.array([(self.K[i] * self.alpha) @ self.u_rows * self.u(self.tasks[i], without=n) for i in rows])
        _, lam = solve_dual(z @ z.T, [self.tasks[i] for i in rows], self.y[rows], self.C)
        self.U[n][label] = lam @ z

    def objective(self):
        errors = self.alpha / self.C
        return (self.C * errors @ errors + self.alpha @ self.Q @ self.alpha + sum(np.sum(U**2) for U in self.U)) / 2

    def predict(self, X, codes):
        def f(x, task):
            terms = zip(self.alpha, self.X, self.u_rows, strict=True)
            return sum(a * self.kernel(x, z) * (self.u(task) @ u_q) for a, z, u_q in terms) + self.b[task]

        return np.array([f(x, tuple(task)) for x, task in zip(X, codes, strict=True)])
