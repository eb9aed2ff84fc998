//! The system's vo-amrwbenc and opencore-amrwb, loaded at run time.
//!
//! Neither takes the length of a buffer: each goes by the frame type. So they only ever see
//! buffers of this module that hold the longest frame, and types that the specification defines.

#![allow(unsafe_code, reason = "calls into C")]

use std::{
    ffi::{c_int, c_void},
    ops::RangeInclusive,
    ptr::NonNull,
    sync::LazyLock,
};

use codec_core::codecs::amr::{AmrFrameType, AmrMode, AmrPayloadFrame};
use libloading::Library;

use super::SAMPLES;

const ENCODER: &str = "libvo-amrwbenc.so.0";
const DECODER: &str = "libopencore-amrwb.so.0";

/// The modes that vo-amrwbenc 0.1.3 may be given. Loud tones can overflow its search for a pair of
/// pulses, which then repeats the pair before (`ACELP_4t64_fx`). With more than twelve pulses, from
/// mode 5 on, a track can get more than its array holds; in mode 1 there is no pair before the
/// first.
pub(super) const MODES: RangeInclusive<u8> = 2..=4;

/// A frame as in a file (RFC 4867 5.3): a header octet, then up to the 477 bits of mode 8.
type Stored = [u8; 61];
const QUALITY_OK: u8 = 0x04;

// From enc_if.h and dec_if.h.
type Init = unsafe extern "C" fn() -> *mut c_void;
type Exit = unsafe extern "C" fn(*mut c_void);
type Encode = unsafe extern "C" fn(*mut c_void, c_int, *const i16, *mut u8, c_int) -> c_int;
type Decode = unsafe extern "C" fn(*mut c_void, *const u8, *mut i16, c_int);

pub(super) struct Libraries {
    encoder: Interface<Encode>,
    decoder: Interface<Decode>,
}

/// Loads them the first time. They are never unloaded.
pub(super) fn libraries() -> Result<&'static Libraries, &'static str> {
    static LOADED: LazyLock<Result<Libraries, String>> = LazyLock::new(|| {
        // SAFETY: these are the types of the functions in major version 0 of each library.
        let load = || unsafe {
            Ok(Libraries {
                encoder: Interface::load(ENCODER, ["E_IF_init", "E_IF_encode", "E_IF_exit"])?,
                decoder: Interface::load(DECODER, ["D_IF_init", "D_IF_decode", "D_IF_exit"])?,
            })
        };
        load().map_err(|error: libloading::Error| error.to_string())
    });
    LOADED.as_ref().map_err(String::as_str)
}

struct Interface<Run> {
    init: Init,
    run: Run,
    exit: Exit,
    _library: Library,
}

impl<Run: Copy> Interface<Run> {
    /// # Safety
    /// The library must be harmless to load, and the functions of the types of their fields.
    unsafe fn load(file: &str, [init, run, exit]: [&str; 3]) -> Result<Self, libloading::Error> {
        // SAFETY: the caller's promise. The library is kept for as long as its functions.
        unsafe {
            let library = Library::new(file)?;
            Ok(Self {
                init: *library.get(init.as_bytes())?,
                run: *library.get(run.as_bytes())?,
                exit: *library.get(exit.as_bytes())?,
                _library: library,
            })
        }
    }
}

/// What a library remembers of one stream.
struct State<Run: 'static> {
    pointer: NonNull<c_void>,
    interface: &'static Interface<Run>,
}

// SAFETY: a state is plain heap memory with one owner, and the libraries' globals are constant.
unsafe impl<Run: Sync> Send for State<Run> {}

impl<Run> State<Run> {
    fn new(interface: &'static Interface<Run>) -> Option<Self> {
        // SAFETY: it takes nothing, and only allocates.
        Some(Self { pointer: NonNull::new(unsafe { (interface.init)() })?, interface })
    }
}

impl<Run> Drop for State<Run> {
    fn drop(&mut self) {
        // SAFETY: the pointer is from this interface's `init`, and is not used again.
        unsafe { (self.interface.exit)(self.pointer.as_ptr()) }
    }
}

pub(super) struct Encoder(State<Encode>);

impl Encoder {
    pub(super) fn new(libraries: &'static Libraries) -> Option<Self> {
        State::new(&libraries.encoder).map(Self)
    }

    /// `None` for a mode that is not among [`MODES`].
    pub(super) fn encode(&mut self, mode: AmrMode, pcm: &[i16; SAMPLES]) -> Option<Vec<u8>> {
        const NO_DTX: c_int = 0;
        let mode = Some(mode.index()).filter(|mode| MODES.contains(mode))?.into();
        // Its `const` is cast away inside, so it gets a copy.
        let (mut pcm, mut frame): (_, Stored) = (*pcm, [0; _]);
        let State { pointer, interface } = &self.0;
        // SAFETY: the state is live, the mode is safe, and each buffer holds a whole frame.
        let len = unsafe {
            (interface.run)(pointer.as_ptr(), mode, pcm.as_mut_ptr(), frame.as_mut_ptr(), NO_DTX)
        };
        Some(frame.get(1..len.try_into().ok()?)?.to_vec())
    }
}

pub(super) struct Decoder {
    state: State<Decode>,
    /// Before its first speech frame, a frame of any other type would make the library read memory
    /// that it has not initialised.
    has_had_speech: bool,
}

impl Decoder {
    pub(super) fn new(libraries: &'static Libraries) -> Option<Self> {
        Some(Self { state: State::new(&libraries.decoder)?, has_had_speech: false })
    }

    /// Takes only undamaged speech, and the pauses after it.
    pub(super) fn decode(&mut self, frame: &AmrPayloadFrame) -> Option<Vec<i16>> {
        const NOT_BAD: c_int = 0;
        let AmrPayloadFrame { frame_type, quality_ok, ref data } = *frame;
        let is_taken = match frame_type {
            AmrFrameType::Speech(_) => quality_ok,
            AmrFrameType::Sid(_) => quality_ok && self.has_had_speech,
            AmrFrameType::NoData => self.has_had_speech,
            AmrFrameType::SpeechLost => false,
        };
        if !is_taken {
            return None;
        }
        let (mut stored, mut pcm): (Stored, _) = ([0; _], vec![0; SAMPLES]);
        stored[0] = frame_type.frame_type_index() << 3 | QUALITY_OK;
        stored.get_mut(1..=data.len())?.copy_from_slice(data);
        self.has_had_speech = true;
        let State { pointer, interface } = &self.state;
        // SAFETY: the state is live, and each buffer holds a whole frame of any type.
        unsafe { (interface.run)(pointer.as_ptr(), stored.as_ptr(), pcm.as_mut_ptr(), NOT_BAD) };
        Some(pcm)
    }
}
