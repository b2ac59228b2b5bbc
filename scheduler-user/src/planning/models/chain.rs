//! Finite Markov chains whose moves are short.

/// Limits that keep a solution to about a second and 100 MB.
const MAX_CELLS: usize = 12_000_000;
const MAX_WORK: usize = 1_500_000_000;

/// Rates or chances of moving between numbered states. Every state must be able to reach state 0.
pub struct Chain {
    down: usize,
    up: usize,
    cells: Vec<f64>,
}

impl Chain {
    /// A chain that moves at most `down` states down and `up` states up, unless it is too large.
    pub fn new(states: usize, down: usize, up: usize) -> Option<Self> {
        let cells = states.saturating_mul(down + up + 1);
        (cells <= MAX_CELLS && states * down * up <= MAX_WORK).then(|| Self {
            down,
            up,
            cells: vec![0.0; cells],
        })
    }

    pub fn add(&mut self, from: usize, to: usize, weight: f64) {
        let cell = self.cell(from, to);
        self.cells[cell] += weight;
    }

    fn cell(&self, from: usize, to: usize) -> usize {
        debug_assert!(to + self.down >= from && to <= from + self.up);
        from * (self.down + self.up) + self.down + to
    }

    /// The long-run share of each state, by the state reduction of Grassmann, Taksar and Heyman.
    /// It never subtracts, so a share of 1e-30 has as many right digits as any other.
    pub fn solve(mut self) -> Vec<f64> {
        let states = self.cells.len() / (self.down + self.up + 1);
        for state in (1..states).rev() {
            let lowest = state.saturating_sub(self.down);
            let exits = self.cells[self.cell(state, lowest)..self.cell(state, state)].to_vec();
            let leaving: f64 = exits.iter().sum();
            for from in state.saturating_sub(self.up)..state {
                let (entry, row) = (self.cell(from, state), self.cell(from, lowest));
                self.cells[entry] /= leaving;
                let through = self.cells[entry];
                for (cell, exit) in self.cells[row..].iter_mut().zip(&exits) {
                    *cell += through * exit;
                }
            }
        }
        let mut shares = vec![1.0];
        for state in 1..states {
            let sources = state.saturating_sub(self.up)..state;
            shares
                .push(sources.map(|from| shares[from] * self.cells[self.cell(from, state)]).sum());
            // Under overload the shares grow geometrically.
            if shares[state] > 1e100 {
                normalise(&mut shares);
            }
        }
        normalise(&mut shares);
        shares
    }
}

fn normalise(shares: &mut [f64]) {
    let total: f64 = shares.iter().sum();
    shares.iter_mut().for_each(|share| *share /= total);
}
