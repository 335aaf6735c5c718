//! Bounds the connections to a port, so that one address cannot lock the others out.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

const MAX_CONNECTIONS: usize = 8192;
const MAX_FROM_ONE_ADDRESS: usize = 1024;

/// Each place holds a clone, so the count of clones is the count of connections.
#[derive(Default)]
pub struct Places(Arc<Mutex<HashMap<IpAddr, usize>>>);

pub struct Place(Places, IpAddr);

impl Places {
    pub fn take(&self, address: IpAddr) -> Result<Place, String> {
        let mut taken = self.0.lock();
        if Arc::strong_count(&self.0) > MAX_CONNECTIONS {
            return Err(format!("{MAX_CONNECTIONS} are open already"));
        }
        match taken.entry(address).or_default() {
            &mut MAX_FROM_ONE_ADDRESS => return Err(format!("{MAX_FROM_ONE_ADDRESS} are open from {address} already")),
            count => *count += 1,
        }
        Ok(Place(Self(self.0.clone()), address))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Self(Places(taken), address) = self;
        let mut taken = taken.lock();
        if let Some(count) = taken.remove(address).filter(|&count| count > 1) {
            taken.insert(*address, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_take_every_place_and_a_closed_connection_frees_its_own() {
        let places = Places::default();
        let fill = |host| std::iter::from_fn(|| places.take([10, 0, 0, host].into()).ok()).collect::<Vec<_>>();
        let mut held: Vec<_> = (0..9).map(fill).collect();
        assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [1024, 1024, 1024, 1024, 1024, 1024, 1024, 1024, 0]);
        held[0].pop();
        assert_eq!(fill(0).len(), 1);
    }
}
