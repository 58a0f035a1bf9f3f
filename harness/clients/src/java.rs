//! The runtime that ristretto_jit's code calls: arrays, and the exceptions that they throw.
//!
//! ristretto_jit has helpers only in its tests, and those check no bounds. These have the same
//! layouts, and do the least that Java allows: an array is a 64-bit length and then its elements,
//! and the context starts with the pending exception. Arrays live as long as their thread.

use std::cell::{Cell, RefCell};

use ristretto_classfile::{ClassFile, Method};

/// What a helper throws. A `bci` is the place in the method's bytecode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exception {
    IndexOutOfBounds { bci: i32, index: i32 },
    NegativeArraySize { length: i32 },
    NullPointer { bci: i32 },
}

/// The context that compiled code passes to each helper.
#[repr(C)]
pub struct Thread<'a> {
    /// Not zero while `exception` is being thrown.
    pending: Cell<i64>,
    exception: Cell<Option<Exception>>,
    arrays: RefCell<Vec<Vec<i64>>>,
    class: &'a ClassFile<'a>,
}

impl<'a> Thread<'a> {
    /// A thread that runs methods of `class`.
    pub fn new(class: &'a ClassFile<'a>) -> Self {
        Self {
            pending: Cell::new(0),
            exception: Cell::new(None),
            arrays: RefCell::default(),
            class,
        }
    }

    /// What `Function::execute` takes.
    pub fn as_context(&self) -> *const u8 {
        std::ptr::from_ref(self).cast()
    }

    /// The exception that nothing has caught, if any.
    pub fn exception(&self) -> Option<Exception> {
        self.exception.get().filter(|_| self.pending.get() != 0)
    }

    /// Compiled code goes on after a failed `newarray`, so one may be pending already. That stays.
    #[cold]
    fn throw(&self, exception: Exception) {
        if self.pending.replace(1) == 0 {
            self.exception.set(Some(exception));
        }
    }

    /// Returns an array of zeros. If it throws, the array is empty.
    fn allocate(&self, length: i32, element_size: usize) -> Array {
        let Ok(count) = usize::try_from(length) else {
            self.throw(Exception::NegativeArraySize { length });
            return self.allocate(0, element_size);
        };
        let mut words = vec![0; 1 + (count * element_size).div_ceil(8)];
        words[0] = length.into();
        let array = Array(words.as_mut_ptr());
        self.arrays.borrow_mut().push(words);
        array
    }

    /// Returns arrays within arrays. `descriptor` is the type of the outermost, such as `[[D`.
    fn allocate_nested(&self, descriptor: &[u8], lengths: &[i32]) -> Array {
        let element_size = match descriptor[1] {
            b'B' | b'Z' => 1,
            b'C' | b'S' => 2,
            b'F' | b'I' => 4,
            _ => 8,
        };
        let array = self.allocate(lengths[0], element_size);
        if lengths.len() > 1 {
            for index in 0..lengths[0] {
                let inner = self.allocate_nested(&descriptor[1..], &lengths[1..]);
                // SAFETY: the array holds references, and the index is within its length.
                unsafe { array.element::<Array>(index).write(inner) };
            }
        }
        array
    }
}

/// A reference to an array. Compiled code tests for null before it calls a helper with one.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Array(*mut i64);

impl Array {
    fn length(self) -> i32 {
        // SAFETY: helpers get only live arrays, which start with their lengths.
        unsafe { self.0.read() as i32 }
    }

    fn has(self, index: i32) -> bool {
        // A negative index becomes too large.
        (index as u32) < (self.length() as u32)
    }

    fn element<T>(self, index: i32) -> *mut T {
        let elements = self.0.wrapping_add(1).cast::<T>();
        elements.wrapping_add(index as u32 as usize)
    }
}

extern "C" fn new_array<T>(thread: &Thread, length: i32) -> Array {
    thread.allocate(length, size_of::<T>())
}

extern "C" fn new_nested_array(
    thread: &Thread,
    _bci: i32,
    class_index: i32,
    lengths: *const i32,
    dimensions: i32,
) -> Array {
    let descriptor = thread.class.constant_pool.try_get_class(class_index as u16);
    let descriptor = descriptor.expect("the bytecode names a class");
    // SAFETY: compiled code passes a length for each dimension.
    let lengths = unsafe { std::slice::from_raw_parts(lengths, dimensions as usize) };
    thread.allocate_nested(descriptor.as_bytes(), lengths)
}

extern "C" fn array_length(_thread: &Thread, _bci: i32, array: Array) -> i32 {
    array.length()
}

/// Defines a helper that loads an `$element`, and widens it to a `$value`.
macro_rules! load {
    ($element:ty => $value:ty) => {{
        extern "C" fn load(thread: &Thread, bci: i32, array: Array, index: i32) -> $value {
            if !array.has(index) {
                thread.throw(Exception::IndexOutOfBounds { bci, index });
                return <$value>::default();
            }
            // SAFETY: the index is in bounds, and the bytecode has the array's type right.
            unsafe { array.element::<$element>(index).read() as $value }
        }
        load as *const u8
    }};
}

/// Defines a helper that narrows a `$value` to an `$element`, and stores it.
macro_rules! store {
    ($value:ty => $element:ty) => {{
        extern "C" fn store(thread: &Thread, bci: i32, array: Array, index: i32, value: $value) {
            if !array.has(index) {
                thread.throw(Exception::IndexOutOfBounds { bci, index });
                return;
            }
            // SAFETY: the index is in bounds, and the bytecode has the array's type right.
            unsafe { array.element::<$element>(index).write(value as $element) }
        }
        store as *const u8
    }};
}

extern "C" fn pending_exception(thread: &Thread) -> i64 {
    thread.pending.get()
}

extern "C" fn take_pending_exception(thread: &Thread) -> i64 {
    thread.pending.replace(0)
}

extern "C" fn throw_null_pointer(thread: &Thread, bci: i32) {
    thread.throw(Exception::NullPointer { bci });
}

/// The helpers, by the names that ristretto_jit imports.
pub fn helpers() -> Vec<(&'static str, *const u8)> {
    vec![
        ("jit_new_bool_array", new_array::<i8> as _),
        ("jit_new_byte_array", new_array::<i8> as _),
        ("jit_new_char_array", new_array::<u16> as _),
        ("jit_new_short_array", new_array::<i16> as _),
        ("jit_new_int_array", new_array::<i32> as _),
        ("jit_new_long_array", new_array::<i64> as _),
        ("jit_new_float_array", new_array::<f32> as _),
        ("jit_new_double_array", new_array::<f64> as _),
        ("jit_multianewarray", new_nested_array as _),
        ("jit_arraylength", array_length as _),
        ("jit_baload", load!(i8 => i32)),
        ("jit_caload", load!(u16 => i32)),
        ("jit_saload", load!(i16 => i32)),
        ("jit_iaload", load!(i32 => i32)),
        ("jit_laload", load!(i64 => i64)),
        ("jit_faload", load!(f32 => f32)),
        ("jit_daload", load!(f64 => f64)),
        ("jit_aaload", load!(i64 => i64)),
        ("jit_bastore", store!(i32 => i8)),
        ("jit_castore", store!(i32 => u16)),
        ("jit_sastore", store!(i32 => i16)),
        ("jit_iastore", store!(i32 => i32)),
        ("jit_lastore", store!(i64 => i64)),
        ("jit_fastore", store!(f32 => f32)),
        ("jit_dastore", store!(f64 => f64)),
        ("jit_pending_exception", pending_exception as _),
        ("jit_take_pending_exception", take_pending_exception as _),
        ("jit_throw_npe", throw_null_pointer as _),
    ]
}

/// The first method of `class` that has this name.
pub fn find_method<'a>(class: &'a ClassFile, name: &str) -> Option<&'a Method> {
    class.methods.iter().find(|method| {
        let found = class.constant_pool.try_get_utf8(method.name_index);
        found.is_ok_and(|found| found.as_bytes() == name.as_bytes())
    })
}
