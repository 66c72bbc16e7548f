// Applies one round of Quantize(BITS) to values of type REAL, and encodes the next. See rounds.py.
// Every loop runs over one row, which stays in the cache, and is simple enough to be vectorised.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

namespace {

using Real = REAL;
using Word = std::conditional_t<sizeof(Real) == 4, int32_t, int64_t>;

constexpr int kRow = 256;
constexpr int kRowBytes = kRow * BITS / 8;
constexpr Real kTopLevel = (1 << (BITS - 1)) - 1;
// Adding this leaves the nearest integer in a float's lowest bits.
constexpr Real kRounder = 1.5 / std::numeric_limits<Real>::epsilon();

template <typename To, typename From>
inline To same_bits(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// One row of a message, which holds all the scales and then all the packed codes.
struct Row {
  Row(uint8_t* message, int64_t rows, int64_t row)
      : scale(reinterpret_cast<Real*>(message)[row]),
        packed(message + rows * sizeof(Real) + row * kRowBytes) {}
  Real& scale;
  uint8_t* packed;
};

// The bits of the codes are split into planes of width 8, 4, 2 or 1, from the lowest bits up.
template <int Width = 8, int Shift = 0>
inline void pack(const uint8_t* __restrict codes, uint8_t* __restrict packed) {
  constexpr int width = BITS & Width;
  constexpr int bytes = kRow * width / 8;
  for (int byte = 0; byte < bytes; ++byte) {
    uint8_t word = 0;
    for (int field = 0; field < 8 / Width; ++field) {
      word |= (codes[field * bytes + byte] >> Shift & ((1 << Width) - 1)) << field * Width;
    }
    packed[byte] = word;
  }
  if constexpr (Width > 1) pack<Width / 2, Shift + width>(codes, packed + bytes);
}

// Each code comes to lie at the top of its byte, where its sign is in place.
template <int Width = 8, int Shift = 8 - BITS>
inline void unpack(const uint8_t* __restrict packed, uint8_t* __restrict raised) {
  constexpr int width = BITS & Width;
  constexpr int bytes = kRow * width / 8;
  for (int field = 0; field < 8 / Width; ++field) {
    for (int byte = 0; byte < bytes; ++byte) {
      raised[field * bytes + byte] |= (packed[byte] >> field * Width & ((1 << Width) - 1)) << Shift;
    }
  }
  if constexpr (Width > 1) unpack<Width / 2, Shift + width>(packed + bytes, raised);
}

template <bool MovesDual>
inline void apply(Row own, Row theirs, Real pull, Real dual_pull, Real* __restrict reference,
                  Real* __restrict velocity, Real* __restrict dual) {
  uint8_t own_codes[kRow] = {};
  uint8_t their_codes[kRow] = {};
  unpack(own.packed, own_codes);
  unpack(theirs.packed, their_codes);
  const Real own_unit = own.scale / (1 << (8 - BITS));
  const Real their_unit = theirs.scale / (1 << (8 - BITS));
  for (int i = 0; i < kRow; ++i) {
    const Real own_change = static_cast<int8_t>(own_codes[i]) * own_unit;
    const Real their_change = static_cast<int8_t>(their_codes[i]) * their_unit;
    const Real gap = own_change - their_change;
    reference[i] += (own_change + their_change) / 2;
    velocity[i] += pull * gap;
    if constexpr (MovesDual) dual[i] += dual_pull * gap;
  }
}

inline void encode(const Real* iterate, const Real* velocity, const Real* reference, Row message) {
  Real change[kRow];
  Word peak = 0;  // The bits of magnitudes sort as the magnitudes do.
  for (int i = 0; i < kRow; ++i) {
    change[i] = (iterate[i] + velocity[i]) - reference[i];
    peak = std::max<Word>(peak, same_bits<Word>(change[i]) & std::numeric_limits<Word>::max());
  }
  message.scale = same_bits<Real>(peak) / kTopLevel;
  const Real divisor = std::max(message.scale, std::numeric_limits<Real>::min());
  uint8_t codes[kRow];
  for (int i = 0; i < kRow; ++i) {
    codes[i] = same_bits<Word>(change[i] / divisor + kRounder);
  }
  pack(codes, message.packed);
}

}  // namespace

// Without `own` there is no round to apply, and without `next` there is none to encode.
extern "C" void relay(int64_t rows, double pull, double dual_pull, const Real* iterate,
                      Real* velocity, Real* dual, uint8_t* own, uint8_t* theirs, Real* reference,
                      uint8_t* next, const Real* next_reference) {
  for (int64_t row = 0; row < rows; ++row) {
    const int64_t at = row * kRow;
    if (own && dual) {
      apply<true>({own, rows, row}, {theirs, rows, row}, pull, dual_pull, reference + at,
                  velocity + at, dual + at);
    } else if (own) {
      apply<false>({own, rows, row}, {theirs, rows, row}, pull, 0, reference + at, velocity + at,
                   nullptr);
    }
    if (next) encode(iterate + at, velocity + at, next_reference + at, {next, rows, row});
  }
}
