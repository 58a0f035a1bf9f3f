//! What is known of all the memory of one alias region.

/// The attributes of an alias region.
#[derive(Clone, Debug, Default)]
pub struct RegionAttributes {
    /// The distance from each pointer to its length, and the length's alias region.
    pub(crate) length: Option<(i32, u32)>,
}

impl RegionAttributes {
    /// It holds pointers to memory whose accessible length is kept `offset` bytes after each of
    /// them, in the alias region with the `user_id` `region`. The length is as wide as a pointer.
    ///
    /// No access through such a pointer may trap if it ends within that many bytes. Both fields
    /// must stay readable while a function that has loaded the pointer runs.
    pub fn length_at(&mut self, offset: i32, region: u32) -> &mut Self {
        self.length = Some((offset, region));
        self
    }
}
