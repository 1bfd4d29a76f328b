//! Bytes on the wire: the profile, CRCs, and the IsoTE and ISOfast codecs.
