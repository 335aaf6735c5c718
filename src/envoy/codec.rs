//! Reads a channel's first message whole, and of the later ones only what kind they are. Bodies are never copied out.

use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse};
use prost::Message;
use tonic::Status;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

/// tonic's own buffers are 8 KiB each way, for every stream held. These grow when they must.
const BUFFER_BYTES: usize = 64;
const YIELD_BYTES: usize = 32 << 10;

pub enum Incoming {
    First(Box<ProcessingRequest>),
    Later(Option<Part>),
}

/// The fields of a `ProcessingRequest` that matter after the first.
#[derive(Message)]
struct Outline {
    #[prost(oneof = "Part", tags = "3, 4, 5, 6, 7")]
    part: Option<Part>,
}

#[derive(Clone, Copy, prost::Oneof)]
pub enum Part {
    #[prost(message, tag = "3")]
    ResponseHeaders(Headers),
    #[prost(message, tag = "4")]
    RequestBody(Body),
    #[prost(message, tag = "5")]
    ResponseBody(Body),
    #[prost(message, tag = "6")]
    RequestTrailers(()),
    #[prost(message, tag = "7")]
    ResponseTrailers(()),
}

#[derive(Clone, Copy, Message)]
pub struct Headers {
    #[prost(bool, tag = "3")]
    end_of_stream: bool,
}

#[derive(Clone, Copy, Message)]
pub struct Body {
    #[prost(bool, tag = "2")]
    end_of_stream: bool,
}

impl Part {
    pub fn ends_the_response(self) -> bool {
        match self {
            Self::ResponseHeaders(Headers { end_of_stream }) | Self::ResponseBody(Body { end_of_stream }) => {
                end_of_stream
            }
            Self::ResponseTrailers(()) => true,
            Self::RequestBody(_) | Self::RequestTrailers(()) => false,
        }
    }
}

#[derive(Default)]
pub struct ChannelCodec {
    has_read_first: bool,
}

impl Codec for ChannelCodec {
    type Encode = ProcessingResponse;
    type Decode = Incoming;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl Encoder for ChannelCodec {
    type Item = ProcessingResponse;
    type Error = Status;

    fn encode(&mut self, reply: ProcessingResponse, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        reply.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(BUFFER_BYTES, YIELD_BYTES)
    }
}

impl Decoder for ChannelCodec {
    type Item = Incoming;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Incoming>, Status> {
        let decoded = if std::mem::replace(&mut self.has_read_first, true) {
            Outline::decode(buffer).map(|outline| Incoming::Later(outline.part))
        } else {
            ProcessingRequest::decode(buffer).map(|first| Incoming::First(Box::new(first)))
        };
        decoded.map(Some).map_err(|error| Status::invalid_argument(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(BUFFER_BYTES, YIELD_BYTES)
    }
}
