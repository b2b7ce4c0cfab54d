#include "go_asm.h"
#include "textflag.h"

// Instructions on eight halfwords that Go's assembler lacks. Operands are
// register numbers, in Go's order.
#define SQADD(m, n, d) WORD $(0x4e600c00 | m<<16 | n<<5 | d)
#define SQRDMULH(m, n, d) WORD $(0x6e60b400 | m<<16 | n<<5 | d)
#define SMAX(m, n, d) WORD $(0x4e606400 | m<<16 | n<<5 | d)
#define SMAXV(n, d) WORD $(0x4e70a800 | n<<5 | d)
#define USHL(m, n, d) WORD $(0x6e604400 | m<<16 | n<<5 | d)

// Fifteen zeros on either side of certain, from which a row with one such entry is cut.
DATA certain<>+30(SB)/2, $const_certain
GLOBL certain<>(SB), RODATA|NOPTR, $64

// ADDROW adds row k to V0 and V1.
#define ADDROW(k) \
	MOVD (softmax_rows+8*k)(R0), R2; \
	VLD1 (R2), [V2.H8, V3.H8];       \
	SQADD(2, 0, 0);                  \
	SQADD(3, 1, 1)

// SHARES turns the sums in v into shares. V4 holds the best sum, V5 the
// fractions, V6 fifteens and V7 zeros.
#define SHARES(v) \
	VSUB  v.H8, V4.H8, v.H8;        \
	VUSHR $7, v.H8, V2.H8;          \
	VAND  V6.B16, V2.B16, V2.B16;   \
	VTBL  V2.B16, [V5.B16], V2.B16; \
	VSHL  $8, V2.H8, V2.H8;         \
	VUSHR $4, V2.H8, V2.H8;         \
	VUSHR $11, v.H8, V3.H8;         \
	VSUB  V3.H8, V7.H8, V3.H8;      \
	USHL(3, 2, 2);                  \
	VMOV  V2.B16, v.B16

// RUNNING replaces each halfword of v by the sum up to it.
#define RUNNING(v) \
	VEXT $14, v.B16, V7.B16, V2.B16; \
	VADD V2.H8, v.H8, v.H8;          \
	VEXT $12, v.B16, V7.B16, V2.B16; \
	VADD V2.H8, v.H8, v.H8;          \
	VEXT $8, v.B16, V7.B16, V2.B16;  \
	VADD V2.H8, v.H8, v.H8

// func predictVector(m *softmax)
TEXT ·predictVector(SB), NOSPLIT, $0-8
	MOVD m+0(FP), R0
	ADD  $softmax_bonus, R0, R1
	VLD1 (R1), [V0.H8, V1.H8]
	STP  (ZR, ZR), (R1)
	STP  (ZR, ZR), 16(R1)
	SQADD(0, 0, 0)
	SQADD(1, 1, 1)
	ADDROW(0)
	ADDROW(1)
	ADDROW(2)
	ADDROW(3)
	SMAX(1, 0, 4)
	SMAXV(4, 4)
	VDUP V4.H[0], V4.H8

	MOVD $·fractions(SB), R2
	VLD1 (R2), [V5.B16]
	VEOR V7.B16, V7.B16, V7.B16
	MOVD $15, R2
	VDUP R2, V6.H8
	MOVD $1, R2
	VDUP R2, V16.H8
	SHARES(V0)
	SHARES(V1)
	ADD  $softmax_shares, R0, R1
	VST1 [V0.H8, V1.H8], (R1)

	VADD V16.H8, V0.H8, V0.H8
	VADD V16.H8, V1.H8, V1.H8
	RUNNING(V0)
	RUNNING(V1)
	VDUP V0.H[7], V2.H8
	VADD V2.H8, V1.H8, V1.H8
	ADD  $(softmax_distribution+2), R0, R1
	VST1 [V0.H8, V1.H8], (R1)
	RET

// STEP sets V2 and V3 to the misses in V0 and V1, times rate k.
#define STEP(k) \
	MOVH (softmax_rates+2*k)(R0), R2; \
	VDUP R2, V4.H8;                   \
	SQRDMULH(4, 0, 2);                \
	SQRDMULH(4, 1, 3)

// LEARN adds that to row k. R3 holds the value.
#define LEARN(k) \
	STEP(k);                         \
	MOVD (softmax_rows+8*k)(R0), R2; \
	VLD1 (R2), [V4.H8, V5.H8];       \
	MOVH (R2)(R3<<1), R4;            \
	ASR  $const_levelShift, R4;      \
	VDUP R4, V6.H8;                  \
	VSUB V6.H8, V2.H8, V2.H8;        \
	VSUB V6.H8, V3.H8, V3.H8;        \
	SQADD(2, 4, 4);                  \
	SQADD(3, 5, 5);                  \
	VST1 [V4.H8, V5.H8], (R2)

// func learnVector(m *softmax, value uint32, unit int16)
TEXT ·learnVector(SB), NOSPLIT, $0-14
	MOVD  m+0(FP), R0
	MOVWU value+8(FP), R3
	MOVH  unit+12(FP), R2
	VDUP  R2, V4.H8
	ADD   $softmax_shares, R0, R1
	VLD1  (R1), [V0.H8, V1.H8]
	VSHL  $3, V0.H8, V0.H8
	VSHL  $3, V1.H8, V1.H8
	SQRDMULH(4, 0, 0)
	SQRDMULH(4, 1, 1)
	MOVD  $certain<>+30(SB), R1
	SUB   R3<<1, R1, R1
	VLD1  (R1), [V2.H8, V3.H8]
	VSUB  V0.H8, V2.H8, V0.H8
	VSUB  V1.H8, V3.H8, V1.H8
	STEP(4)
	ADD   $softmax_misses, R0, R1
	VST1  [V2.H8, V3.H8], (R1)
	LEARN(0)
	LEARN(1)
	LEARN(2)
	LEARN(3)
	RET

// func prefetch(p *uint32)
TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVD p+0(FP), R0
	PRFM (R0), PLDL1KEEP
	RET
