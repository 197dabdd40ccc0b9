# The paper's own lam, eta and p. `weighted` serves every Wl1 method. It gives no lam for the synthetic image.
synthetic:
  weighted: {eta: 2.0e-5, p: 0.3}
coule-90-0.03:
  tv: {lam: 2}
  weighted: {lam: 10, eta: 2.0e-5, p: 0.3}
  irl1-a: {lam: 10, eta: 2.0e-3, p: 0}
  irl1-b: {lam: 120, eta: 6.0e-3}
coule-90-0.05:
  tv: {lam: 3}
  weighted: {lam: 12, eta: 2.0e-5, p: 0.3}
  irl1-a: {lam: 12, eta: 2.0e-3, p: 0}
  irl1-b: {lam: 500, eta: 6.0e-3}
coule-45-0.01:
  tv: {lam: 1.2}
  weighted: {lam: 5, eta: 2.0e-5, p: 0.3}
  irl1-a: {lam: 5, eta: 2.0e-3, p: 0}
  irl1-b: {lam: 120, eta: 6.0e-3}
mayo-45-0.005:
  tv: {lam: 0.8}
  weighted: {lam: 0.8, eta: 2.0e-3, p: 0.3}
  irl1-a: {lam: 0.05, eta: 2.0e-3, p: 0}
  irl1-b: {lam: 50, eta: 6.0e-3}
