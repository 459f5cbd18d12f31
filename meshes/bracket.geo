// An angle bracket: a wall plate and a shelf with a hole, refined at the inner edge and the hole.

SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.2, 0.5, 0.8};
Box(2) = {0, 0, 0.6, 1, 0.5, 0.2};
Cylinder(3) = {0.7, 0.25, 0.5, 0, 0, 0.4, 0.12};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};

e = 1e-4;
Physical Volume("domain", 1) = {5};
Physical Surface("clamped", 1) = Surface In BoundingBox{-e, -e, -e, e, 0.5 + e, 0.8 + e};
Physical Surface("loaded", 2) = Surface In BoundingBox{-e, -e, 0.8 - e, 1 + e, 0.5 + e, 0.8 + e};
Physical Surface("hole", 3) = Surface In BoundingBox{0.5, 0.1, 0.5, 0.9, 0.4, 0.9};

Field[1] = MathEval;
Field[1].F = "0.035 + 0.2 * Sqrt((x - 0.2)^2 + (z - 0.6)^2)";
Field[2] = MathEval;
Field[2].F = "0.04 + 0.3 * Abs(Sqrt((x - 0.7)^2 + (y - 0.25)^2) - 0.12)";
Field[3] = MathEval;
Field[3].F = "0.08";
Field[4] = Min;
Field[4].FieldsList = {1:3};
Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
