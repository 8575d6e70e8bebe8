"""Network algebra: `graph` for topologies and distribution factors, `kron` for admittance matrices."""
