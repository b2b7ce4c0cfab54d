#include "funcdata.h"
#include "go_asm.h"
#include "model_amd64.h"
#include "textflag.h"

// This is encodeSymbolsPortable of encode.go, which says what each step means. No
// branch depends on the range, so a mispredicted one is settled while the
// arithmetic of the bits before it is still under way.
//
//	R8   width of the range        R10  the model
//	R9   its low end               R11  the position in the dictionary
//	R14  the output                R13  the tree being encoded
//	SI   the position in that      BX   the node in that tree
//	R15  the bits still to encode, inverted
//
// AX, CX, DX, DI and R12 are scratch.

// DRAIN always stores the top digit, and moves past it if the range has become narrow.
#define DRAIN \
	MOVQ    R9, CX;          \
	SHRQ    $24, CX;         \
	MOVW    CX, (R14)(SI*2); \
	MOVL    R9, CX;          \
	SHLL    $8, CX;          \
	MOVL    R8, AX;          \
	SHLL    $8, AX;          \
	CMPL    R8, $0x1000000;  \
	CMOVLCS AX, R8;          \
	CMOVQCS CX, R9;          \
	ADCL    $0, SI

// ZERO and ONE encode a known bit with the probability at p.
#define ZERO(p) \
	MOVWLZX p, AX;     \
	SHRL    $11, R8;   \
	IMULL   AX, R8;    \
	MOVL    $2048, CX; \
	SUBL    AX, CX;    \
	SHRL    $5, CX;    \
	ADDL    CX, AX;    \
	MOVW    AX, p;     \
	DRAIN

#define ONE(p) \
	MOVWLZX p, AX;   \
	MOVL    R8, CX;  \
	SHRL    $11, CX; \
	IMULL   AX, CX;  \
	SUBL    CX, R8;  \
	ADDQ    CX, R9;  \
	MOVL    AX, CX;  \
	SHRL    $5, CX;  \
	SUBL    CX, AX;  \
	MOVW    AX, p;   \
	DRAIN

// SPLIT encodes the bit that shift moves out of R15 with the probability at p,
// and moves BX to the child.
#define SPLIT(shift, p) \
	MOVWLZX p, AX;           \
	MOVL    R8, CX;          \
	SHRL    $11, R8;         \
	IMULL   AX, R8;          \
	SUBL    R8, CX;          \
	LEAQ    (R9)(R8*1), DX;  \
	shift   $1, R15;         \
	CMOVLCC CX, R8;          \
	CMOVQCC DX, R9;          \
	SBBL    DX, DX;          \
	MOVL    DX, CX;          \
	ANDL    $-2017, CX;      \
	ADDL    AX, CX;          \
	SARL    $5, CX;          \
	SUBL    CX, AX;          \
	MOVW    AX, p;           \
	LEAL    1(DX)(BX*2), BX; \
	DRAIN

// ROOT starts a tree of the n low bits of R15.
#define ROOT(n) \
	NOTL R15;          \
	SHLL $(32-n), R15; \
	MOVL $1, BX

#define BIT SPLIT(SHLL, (R13)(BX*2))
#define LOWEST_BIT SPLIT(SHRL, (R13)(BX*2))

// MATCHED_BIT takes the number of its tree from DI, which has two bits for each.
#define MATCHED_BIT \
	ROLL $2, DI;      \
	MOVL DI, R12;     \
	ANDL $0x300, R12; \
	ADDL BX, R12;     \
	SPLIT(SHLL, (R13)(R12*2))

// STATES loads R12 with the state, R15 with the position state, and BX with both.
#define STATES \
	MOVL model_state(R10), R12;   \
	MOVL R11, R15;                \
	ANDL model_posMask(R10), R15; \
	MOVL R12, BX;                 \
	SHLL $4, BX;                  \
	ADDL R15, BX

// AGE moves a recent distance to the slot after its own.
#define AGE(from, to) \
	MOVL REPEAT(from), CX; \
	MOVL CX, REPEAT(to)

// func encodeSymbolsFast(m *model, w *encoding) bool
TEXT ·encodeSymbolsFast(SB), NOSPLIT, $48-17
	NO_LOCAL_POINTERS
	MOVQ m+0(FP), R10
	MOVQ w+8(FP), AX
	MOVQ encoding_low(AX), R9
	MOVL encoding_width(AX), R8
	MOVL encoding_written(AX), SI
	MOVQ encoding_out(AX), R14
	MOVQ encoding_pos(AX), R11
	MOVQ encoding_dict(AX), CX
	MOVQ CX, dict-8(SP)
	MOVQ encoding_tokens(AX), CX
	MOVQ CX, token-16(SP)
	MOVQ encoding_count(AX), CX
	MOVQ CX, left-24(SP)

	// A sequence is the literals up to stop, and then a match unless none is left.
sequence:
	MOVQ w+8(FP), AX
	MOVQ encoding_end(AX), CX
	CMPQ left-24(SP), $0
	JEQ  haveStop
	MOVQ token-16(SP), CX
	MOVL token_pos(CX), CX
	SUBQ encoding_floor(AX), CX

haveStop:
	MOVQ CX, stop-32(SP)

symbol:
	CMPL SI, $const_maxChunkPacked
	JCC  invalid
	STATES
	CMPQ R11, stop-32(SP)
	JCC  match
	ZERO(model_isMatch(R10)(BX*2))
	MOVQ    dict-8(SP), DI
	START_LITERAL
	MOVBLZX (DI)(R11*1), R15
	CMPL    R12, $const_literalState
	JCC     matchedLiteral
	ROOT(8)
	BIT; BIT; BIT; BIT; BIT; BIT; BIT; BIT
	INCQ    R11
	JMP     symbol

	// Up to the first bit that differs, the tree is one more than the expected bit. After it, it is 0.
matchedLiteral:
	MOVL    REPEAT(0), CX
	MOVQ    R11, AX
	SUBQ    CX, AX
	JCS     invalid
	MOVBLZX (DI)(AX*1), DX
	MOVL    DX, CX
	XORL    R15, CX
	ORL     $1, CX
	BSRL    CX, CX
	ADDL    CX, CX
	MOVL    $-1, AX
	SHLL    CX, AX
	LEAQ    ·matchedTrees(SB), DI
	MOVWLZX (DI)(DX*2), DI
	ANDL    AX, DI
	ROLL    $24, DI
	ROOT(8)
	MATCHED_BIT; MATCHED_BIT; MATCHED_BIT; MATCHED_BIT
	MATCHED_BIT; MATCHED_BIT; MATCHED_BIT; MATCHED_BIT
	INCQ    R11
	JMP     symbol

	// R13 gets the match's distance, DI its length and DX its alt.
match:
	DECQ left-24(SP)
	JLT  done
	MOVQ token-16(SP), AX
	ADDQ $token__size, token-16(SP)
	MOVL token_dist(AX), R13
	MOVL token_lengthAndAlt(AX), DI
	MOVL DI, DX
	ANDL $0xffffff, DI
	CMPQ R13, R11
	JHI  invalid
	CMPL DI, $const_maxMatch
	JHI  invalid
	ONE(model_isMatch(R10)(BX*2))
	SHRL $24, DX
	JNE  unusual
	CMPL R13, REPEAT(0)
	JEQ  rep0
	CMPL R13, REPEAT(1)
	JEQ  rep1
	CMPL R13, REPEAT(2)
	JEQ  rep2
	CMPL R13, REPEAT(3)
	JEQ  rep3

explicit:
	ZERO(model_isRep(R10)(R12*2))
	NEXT_STATE(7, 10)
	AGE(2, 3); AGE(1, 2); AGE(0, 1)
	MOVL R13, REPEAT(0)
	MOVL R13, R12
	LEAQ model_matchLen(R10), R13
	JMP  length

unusual:
	CMPL DX, $1
	JEQ  explicit
	CMPL DX, $4
	JHI  invalid
	CMPL R13, (model_repeats-4)(R10)(DX*4)
	JNE  invalid
	CMPL DX, $3
	JCS  rep1
	JEQ  rep2

rep3:
	ONE(model_isRep(R10)(R12*2))
	ONE(model_isRep0(R10)(R12*2))
	ONE(model_isRep1(R10)(R12*2))
	ONE(model_isRep2(R10)(R12*2))
	AGE(2, 3); AGE(1, 2)
	JMP olderRepeat

rep2:
	ONE(model_isRep(R10)(R12*2))
	ONE(model_isRep0(R10)(R12*2))
	ONE(model_isRep1(R10)(R12*2))
	ZERO(model_isRep2(R10)(R12*2))
	AGE(1, 2)
	JMP olderRepeat

rep1:
	ONE(model_isRep(R10)(R12*2))
	ONE(model_isRep0(R10)(R12*2))
	ZERO(model_isRep1(R10)(R12*2))

olderRepeat:
	AGE(0, 1)
	MOVL R13, REPEAT(0)
	JMP  repeatLength

shortRep0:
	ZERO(model_isLongRep0(R10)(BX*2))
	NEXT_STATE(9, 11)
	INCQ R11
	JMP  sequence

rep0:
	ONE(model_isRep(R10)(R12*2))
	ZERO(model_isRep0(R10)(R12*2))
	CMPL DI, $1
	JEQ  shortRep0
	ONE(model_isLongRep0(R10)(BX*2))

repeatLength:
	NEXT_STATE(8, 11)
	XORL R12, R12
	LEAQ model_repLen(R10), R13

	// R13 is the length model and R15 the position state. R12 is the distance to spell out, or 0.
length:
	ADDQ DI, R11
	SUBL $const_minMatch, DI
	JCS  invalid
	SHLL $9, R15
	CMPL DI, $8
	JCC  notLow
	ZERO(lengthModel_choice(R13))
	LEAQ lengthModel_low(R13)(R15*1), R13

threeBits:
	MOVL DI, R15
	ROOT(3)

lastThreeBits:
	BIT; BIT; BIT
	SUBL $1, R12
	JCS  sequence

	// R12 is the distance less one. DI gets the number of bits after its slot.
	MOVL    $3, CX
	CMPL    DI, CX
	CMOVLHI CX, DI
	SHLL    $9, DI
	LEAQ    model_slot(R10)(DI*1), R13
	MOVL    R12, CX
	ORL     $2, CX
	BSRL    CX, CX
	DECL    CX
	MOVL    CX, DI
	MOVL    R12, R15
	SHRL    CX, R15
	LEAL    (R15)(DI*2), R15
	ROOT(6)
	BIT; BIT; BIT; BIT; BIT; BIT
	CMPL    BX, $(64+const_modelledSlot)
	JCS     modelled
	MOVL    $32, CX
	SUBL    DI, CX
	MOVL    R12, R15
	SHLL    CX, R15

direct:
	SHRL    $1, R8
	LEAQ    (R9)(R8*1), DX
	ADDL    R15, R15
	CMOVQCS DX, R9
	DRAIN
	DECL    DI
	CMPL    DI, $const_alignBits
	JHI     direct
	LEAQ    model_align(R10), R13
	MOVL    R12, R15
	NOTL    R15
	MOVL    $1, BX
	LOWEST_BIT; LOWEST_BIT; LOWEST_BIT; LOWEST_BIT
	JMP     sequence

modelled:
	TESTL DI, DI
	JEQ   sequence
	SHLL  $9, BX
	LEAQ  (model_footer-64*TREE_SIZE)(R10)(BX*1), R13
	MOVL  R12, R15
	NOTL  R15
	MOVL  $1, BX

footerBit:
	LOWEST_BIT
	DECL DI
	JNE  footerBit
	JMP  sequence

notLow:
	ONE(lengthModel_choice(R13))
	CMPL DI, $16
	JCC  high
	ZERO(lengthModel_choice2(R13))
	LEAQ lengthModel_mid(R13)(R15*1), R13
	JMP  threeBits

high:
	ONE(lengthModel_choice2(R13))
	ADDQ $lengthModel_high, R13
	LEAL -16(DI), R15
	ROOT(8)
	BIT; BIT; BIT; BIT; BIT
	JMP  lastThreeBits

done:
	MOVQ w+8(FP), AX
	MOVQ R9, encoding_low(AX)
	MOVL R8, encoding_width(AX)
	MOVL SI, encoding_written(AX)
	MOVB $1, ret+16(FP)
	RET

invalid:
	MOVB $0, ret+16(FP)
	RET
